"""Tables and series, as spreadsheets and CSV files hold them."""

"""Tables, settlement and checks."""

"""The assignment market of Raja and Grammatico."""

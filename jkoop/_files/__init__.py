"""Reading records from files, and saving models to them."""

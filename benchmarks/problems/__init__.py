"""What is solved. These know nothing of how it is measured."""

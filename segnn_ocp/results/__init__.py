"""What runs leave behind, and what is made of it: tables, reports and submissions."""

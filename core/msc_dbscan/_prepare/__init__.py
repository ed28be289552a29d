"""What happens to a tensor before a method sees it: checks, missing cells and scaling."""

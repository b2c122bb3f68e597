"""The one pass over the rows and its finish, which every kind of fit goes through."""

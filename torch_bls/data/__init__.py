"""From whatever the user passes to checked chunks of rows and encoded targets."""

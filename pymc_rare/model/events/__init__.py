"""From a user's event to its margin, which decides failure, and its score, which guides the search."""

"""Playing policies on common seeds, and reporting their scores with intervals."""

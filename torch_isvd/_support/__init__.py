"""Small services that the whole package uses. Nothing here knows about decompositions."""

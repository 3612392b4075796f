"""The extreme eigenpairs of Hermitian matrices, found from A itself and not from its square."""

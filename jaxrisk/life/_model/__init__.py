"""What users build: policies, payments, intensities and interest."""

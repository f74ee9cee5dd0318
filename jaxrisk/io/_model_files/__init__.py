"""What a model file may say, and the models that it describes."""

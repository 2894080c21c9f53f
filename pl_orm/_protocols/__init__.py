"""The protocols, each with its layout, variance model, analysis and stored form."""

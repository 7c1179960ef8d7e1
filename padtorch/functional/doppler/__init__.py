"""The Doppler spectrum model, and the Wiener filters that follow from it."""

"""Models from other tools' files, each transcribed into typed equations."""

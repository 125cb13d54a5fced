"""What the analyses share about long-run behaviour: time scales, Newton's method, stability and fates."""

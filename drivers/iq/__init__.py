"""What makes a front end of raw IQ: software beams, captures and the lag check."""

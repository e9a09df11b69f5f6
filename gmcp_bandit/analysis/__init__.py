"""What a log shows about its arms. Every claim about an arm rests on the randomisation."""

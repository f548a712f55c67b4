"""Reading the arguments of a call, matching them by label, and labelling its results."""

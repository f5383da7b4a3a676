"""Operations on the pixels of one frame: alpha, colours, size and range."""

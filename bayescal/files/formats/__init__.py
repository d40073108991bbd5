"""From the bytes of a CSV, Excel or R file to sheets of cells."""

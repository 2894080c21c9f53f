"""From designs and their counts to values, derivatives and error bars."""

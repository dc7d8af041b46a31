"""Speed, memory, mobile data and card wear, each beside its baseline from the same run."""

//! The `dashsplice` command.

fn main() {}

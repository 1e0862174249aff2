//! Edits to a fixture. One that changed nothing would leave its test asserting nothing.

pub trait Edit {
    /// Replaces each `from`, of which there must be one.
    fn edit(&self, from: &str, to: &str) -> String;

    /// Replaces the first `count` of them.
    fn edit_first(&self, from: &str, to: &str, count: usize) -> String;
}

impl Edit for str {
    #[track_caller]
    fn edit(&self, from: &str, to: &str) -> String {
        self.edit_first(from, to, usize::MAX)
    }

    #[track_caller]
    fn edit_first(&self, from: &str, to: &str, count: usize) -> String {
        assert!(self.contains(from), "the fixture has no {from:?}");
        self.replacen(from, to, count)
    }
}

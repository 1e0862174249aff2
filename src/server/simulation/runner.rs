//! Running a test once for each seed, and showing how to replay those that fail.

use std::ops::Range;

/// The seeds that `SEEDS` names, else `usual`.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("SEEDS") else { return usual };
    let (from, to) = range.split_once("..").expect("SEEDS is a range, such as 100..200");
    from.parse().unwrap()..to.parse().unwrap()
}

/// Tries every seed, and fails at the end with those that failed.
pub fn run_all<T>(seeds: Range<u64>, run: fn(u64) -> T) -> Vec<T> {
    let (mut results, mut failed) = (Vec::new(), Vec::new());
    for seed in seeds {
        match std::panic::catch_unwind(|| run(seed)) {
            Ok(result) => results.push(result),
            Err(_) => failed.push(seed),
        }
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    results
}

/// Prints its text if the thread panics while it is held.
pub struct ShowOnPanic<F: Fn() -> String>(pub F);

impl<F: Fn() -> String> Drop for ShowOnPanic<F> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0());
        }
    }
}

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| dashsplice::fuzzing::stitch(bytes));

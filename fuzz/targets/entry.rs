//! A target's entry point.

/// Under cargo-fuzz, libFuzzer calls `$check`. Otherwise it is given each file that is named.
macro_rules! target {
    ($check:path) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|input: &[u8]| $check(input));

        #[cfg(not(fuzzing))]
        fn main() -> std::io::Result<()> {
            let mut paths = std::env::args_os().skip(1);
            paths.try_for_each(|path| std::fs::read(path).map(|input| $check(&input)))
        }
    };
}

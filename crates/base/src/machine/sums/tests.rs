use super::*;

#[test]
fn each_width_that_this_cpu_has_gives_the_sum_of_the_words() {
    let longest = LENGTHS.end - 1;
    let mixed = (0..longest).map(|at| ((at * at) >> 5) as u8).collect();
    for bytes in [mixed, vec![0xff; longest]] {
        for len in (LENGTHS.start..400).chain([1499, 65_537, longest - 1, longest]) {
            let bytes = &bytes[..len];
            let words = (0..)
                .zip(bytes)
                .map(|(at, &byte)| u32::from(byte) << (8 * (at & 1)));
            let expected: u32 = words.sum();
            let mut out = vec![7; len + 1];
            if let Some(sum) = copy_and_sum_words(bytes, &mut out[..len]) {
                assert_eq!((sum, &out[..len], out[len]), (expected.into(), bytes, 7));
            }
            for sum in usable() {
                // SAFETY: as in `sum_words`.
                assert_eq!(unsafe { sum(bytes) }, expected, "{len} bytes");
            }
        }
    }
}

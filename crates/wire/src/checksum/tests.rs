use super::*;

#[test]
fn long_sums_are_right_with_and_without_vectors() {
    let mixed: Vec<u8> = (0..140_000u32)
        .map(|at| (at.wrapping_mul(at) >> 5) as u8)
        .collect();
    for bytes in [mixed, vec![0xff; 140_000]] {
        for len in (LONG..400).chain([1499, 65_537, 131_071, 131_072, 140_000]) {
            let bytes = &bytes[..len];
            let words = (0..)
                .zip(bytes)
                .map(|(at, &byte)| u64::from(byte) << (8 * (at & 1)));
            let expected = words.sum::<u64>() % 0xffff;
            assert_eq!(portable_little_endian_sum(bytes) % 0xffff, expected);
            assert_eq!(long_little_endian_sum(bytes) % 0xffff, expected);
        }
    }
}

use super::*;

#[test]
fn a_frame_keeps_within_the_nics_chain_and_ips_length() {
    for max_chain in [0, 1, 8, 17, 40, u16::MAX] {
        let tso = Tso::new(max_chain);
        for segment_len in 1..9000 {
            let most = tso.most_segments(segment_len);
            let mbufs = 1 + ((most - 1) * segment_len).div_ceil(segment_len.min(tso.window));
            assert!(most == 1 || (mbufs <= max_chain.into() && segment_len >= 256));
            assert!(most * segment_len + 20 + 60 <= 65535);
        }
    }
    assert_eq!(Tso::new(u16::MAX).most_segments(1448), 32);
}

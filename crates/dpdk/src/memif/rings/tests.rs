use super::*;

#[test]
fn a_region_is_found_only_if_it_is_mapped_once() {
    let line = "7f00a000-7f00c000 rw-s 00000000 00:01 1027   /memfd:memif_region_0 (deleted)\n";
    let others =
        "1000-2000 r--p 00000000 fe:00 1027   /usr/bin/freshet\n3000-4000 rw-p 0 00:00 0\n";
    let maps = format!("{others}{line}");
    assert_eq!(mapping(&maps, 1027), Some(0x7f00_a000..0x7f00_c000));
    assert_eq!(mapping(&maps, 1028), None);
    assert_eq!(mapping(&line.repeat(2), 1027), None);
}

#[test]
fn a_slots_length_is_read_from_the_first_descriptor_of_a_ring_to_the_server() {
    let region = OwnedFd::from(tempfile::tempfile().unwrap());
    let mut handshake = Handshake::default();
    handshake.note_first_region(&region);
    let mut after_offering = |to_server, offset: u32| {
        rustix::io::pwrite(&region, &9088u32.to_ne_bytes(), u64::from(offset) + 132).unwrap();
        handshake.note_ring(RingSpec {
            to_server,
            queue: 0,
            region: 0,
            offset,
            log2_slots: 7,
        });
        handshake.slot_bytes()
    };
    assert_eq!(after_offering(false, 0), 0);
    assert_eq!(after_offering(true, 4096), 9088);
}

#[test]
fn a_ring_must_lie_whole_and_aligned_in_the_first_region() {
    let fits = |region, offset, log2_slots| {
        let spec = RingSpec {
            to_server: true,
            queue: 0,
            region,
            offset,
            log2_slots,
        };
        place(&spec, &(0x1000..0x2000)).is_some()
    };
    // 128 slots take 128 + 128 * 16 bytes.
    assert!(fits(0, 4096 - 2176, 7));
    assert!(!fits(0, 4096 - 2172, 7));
    assert!(!fits(0, 2, 7));
    assert!(!fits(1, 0, 7));
    assert!(!fits(0, u32::MAX - 3, 7));
    assert!(!fits(0, 0, 16));
}

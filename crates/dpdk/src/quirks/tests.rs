use super::*;

#[test]
fn a_missing_ddp_package_is_known_by_either_line_that_the_driver_logs() {
    for line in [
        "ice_load_pkg(): failed to search file path",
        "ICE_INIT: ice_load_pkg(): failed to search file path",
        "ice_dev_init(): Failed to load the DDP package,Use safe-mode-support=1 to enter Safe Mode",
    ] {
        assert!(cure(line).unwrap().contains("ice.pkg"));
    }
    assert_eq!(
        cure("EAL: Cannot open /dev/vfio/40: Device or resource busy"),
        None
    );
}

use super::*;

#[test]
fn only_drops_of_this_run_are_reported() {
    let names = ["rx_good_packets", "rx_missed_errors", "rx_out_of_buffer"];
    let read =
        |values: [u64; 3]| DropCounters::among(names.map(String::from).into_iter().zip(values));
    let risen = read([900, 5, 9]).since(&read([100, 5, 2]));
    assert_eq!(risen, [("rx_out_of_buffer".to_owned(), 7)].into());
}

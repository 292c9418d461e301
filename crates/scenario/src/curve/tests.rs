use super::*;

/// Up to 10 in 100 ns, a pause, down from 4 to 2, and then 1 for ever.
fn curve() -> Curve {
    let mut curve = Curve::default();
    curve.set(0, 100, 0.0, 10.0);
    curve.set(100, 200, 0.0, 0.0);
    curve.set(200, 300, 4.0, 2.0);
    curve.set(300, NEVER, 1.0, 1.0);
    curve
}

#[test]
fn areas_are_those_of_its_triangles_and_rectangles() {
    for (time, area) in [(50, 125.0), (200, 500.0), (250, 675.0), (400, 900.0)] {
        assert!((curve().area_until(time) - area).abs() < 1e-9, "{time}");
        assert_eq!(curve().time_of_area(area), time);
    }
    assert_eq!(curve().area_until(150), 500.0);
}

#[test]
fn a_new_piece_cuts_the_one_that_it_begins_in() {
    let mut curve = curve();
    curve.set(50, NEVER, 0.0, 0.0);
    assert_eq!(curve.piece_at(49).to, 5.0);
    assert_eq!(curve.area_until(1000), 125.0);
    assert_eq!(curve.time_of_area(125.0), NEVER);
}

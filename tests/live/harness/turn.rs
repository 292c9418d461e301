//! How many tests run at once. Workers poll without rest, and all choose the same CPUs.

use std::sync::{Condvar, Mutex};

/// Most of a test is waiting, and an idle worker yields its CPU.
const PLACES: usize = 3;

static FREE: Mutex<usize> = Mutex::new(PLACES);
static FREED: Condvar = Condvar::new();

/// Places, which are given back when it is dropped.
pub struct Turn(usize);

impl Turn {
    pub fn shared() -> Self {
        Self::take(1)
    }

    pub fn alone() -> Self {
        Self::take(PLACES)
    }

    fn take(places: usize) -> Self {
        // Held through the wait, so that nobody passes a test that needs every place.
        static DOOR: Mutex<()> = Mutex::new(());
        let _door = DOOR.lock().unwrap();
        let free = FREED.wait_while(FREE.lock().unwrap(), |free| *free < places);
        *free.unwrap() -= places;
        Self(places)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        *FREE.lock().unwrap() += self.0;
        FREED.notify_all();
    }
}

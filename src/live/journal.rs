//! A list that only grows, and that threads read with no lock, no wait and no allocator.

use std::sync::OnceLock;

/// The entries from some place on.
pub struct Journal<T>(OnceLock<Box<(T, Journal<T>)>>);

impl<T> Journal<T> {
    pub fn new() -> Self {
        Self(OnceLock::new())
    }

    /// Adds an entry at the end, and returns the place after it. One thread writes.
    pub fn push(&self, entry: T) -> &Self {
        let mut end = self;
        while let Some((_, rest)) = end.first() {
            end = rest;
        }
        &end.0.get_or_init(|| Box::new((entry, Self::new()))).1
    }

    /// The first entry, if it has been written, and the place after it.
    pub fn first(&self) -> Option<(&T, &Self)> {
        self.0.get().map(|it| (&it.0, &it.1))
    }
}

/// In a loop, because a long list would overflow the stack.
impl<T> Drop for Journal<T> {
    fn drop(&mut self) {
        while let Some(mut link) = self.0.take() {
            self.0 = std::mem::take(&mut link.1.0);
        }
    }
}

#[cfg(test)]
mod tests;

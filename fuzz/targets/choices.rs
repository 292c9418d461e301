//! The fuzzer's bytes as a run of decisions. Once they run out, each is zero.
#![allow(dead_code, reason = "each target uses a part")]

#[derive(Clone, Copy)]
pub struct Choices<'a>(pub &'a [u8]);

impl<'a> Choices<'a> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn short(&mut self) -> u16 {
        u16::from_le_bytes([self.byte(), self.byte()])
    }

    pub fn switches(&mut self) -> [bool; 8] {
        let byte = self.byte();
        std::array::from_fn(|bit| byte >> bit & 1 != 0)
    }

    pub fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        among[usize::from(self.byte()) % among.len()]
    }

    pub fn bytes(&mut self, most: usize) -> &'a [u8] {
        let len = (usize::from(self.byte()) % (most + 1)).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// To add to a sequence number: a few bytes or segments either way, or far across the circle.
    pub fn distance(&mut self, segment: u32) -> u32 {
        let unit = self.pick(&[segment, segment, 1, 1, 97, 1 << 15, 1 << 24]);
        let count = match self.byte() {
            near @ ..128 => (near % 16) as i8 - 3,
            far => (far << 1) as i8 + (far & 1) as i8,
        };
        (count as u32).wrapping_mul(unit)
    }
}

//! A device in memory, whose ring and pool can be made to run out.

use std::ops::Range;
use std::sync::Arc;

use freshet_base::timer::Time;
use freshet_engine::device::{Device, Frame, HeaderLens, RxChecksum};
use freshet_wire::Mac;

use crate::packet::HERE;
use crate::sum;

pub struct Buffer {
    bytes: Vec<u8>,
    /// TCP's checksum is left to the port.
    lens: Option<HeaderLens>,
    _loan: Option<Arc<()>>,
}

impl Buffer {
    /// Does what a NIC does, which goes by the lengths that it is given.
    fn finish(mut self) -> Vec<u8> {
        if let Some(lens) = self.lens {
            let (headers, tcp) = self.bytes.split_at_mut(lens.tcp_start);
            let (ip, len) = (&headers[lens.ip_start..], usize::from(tcp[12] >> 4 << 2));
            assert_eq!((len, &tcp[16..18]), (lens.tcp, &[0, 0][..]));
            let addresses = &ip[if ip[0] >> 4 == 4 { 12 } else { 8 }..];
            sum::mend(&sum::pseudo_header(addresses, 6, tcp.len()), tcp, 16);
        }
        self.bytes
    }
}

#[derive(Default)]
pub struct Port {
    pub arrived: Vec<Vec<u8>>,
    pub sent: Vec<Vec<u8>>,
    /// How many more frames the ring takes, and how many buffers there are. `None` is enough.
    pub shortage: Option<(usize, usize)>,
    pub shares_pattern: bool,
    pub makes_checksums: bool,
    /// Has one more reference for each buffer that is allocated.
    pub loans: Arc<()>,
}

impl Port {
    pub fn lent(&self) -> usize {
        Arc::strong_count(&self.loans) - 1
    }
}

impl Frame for Buffer {
    fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }

    fn reset(&mut self, len: usize) -> &mut [u8] {
        self.bytes = vec![0xa5; len];
        &mut self.bytes
    }

    fn write(&mut self, len: usize, offload: Option<HeaderLens>, write: impl FnOnce(&mut [u8])) {
        write(self.reset(2048));
        self.bytes.truncate(len);
        self.lens = offload;
    }

    fn rx_checksum(&self) -> RxChecksum {
        RxChecksum::Unknown
    }
}

impl Device for Port {
    type Frame = Buffer;

    fn mac(&self) -> Mac {
        HERE
    }

    fn receive(&mut self, _: Time, frames: &mut Vec<Buffer>) {
        let count = self
            .arrived
            .len()
            .min(freshet_engine::device::BURST - frames.len());
        let buffer = |bytes| Buffer {
            bytes,
            lens: None,
            _loan: None,
        };
        frames.extend(self.arrived.drain(..count).map(buffer));
    }

    fn recycle(&mut self, frames: &mut Vec<Buffer>) {
        frames.clear();
    }

    fn reserve(&mut self, wanted: usize) -> usize {
        let free = |(_, pool): (_, usize)| pool.saturating_sub(self.lent());
        self.shortage.map_or(wanted, free).min(wanted)
    }

    fn allocate(&mut self) -> Option<Buffer> {
        assert_eq!(self.reserve(1), 1, "a frame was not reserved");
        Some(Buffer {
            bytes: Vec::new(),
            lens: None,
            _loan: Some(self.loans.clone()),
        })
    }

    fn makes_checksums(&self) -> bool {
        self.makes_checksums
    }

    fn reserve_shared(&mut self) -> bool {
        self.shares_pattern
    }

    fn append_shared(&mut self, frame: &mut Buffer, range: Range<usize>) {
        frame.bytes.extend(&freshet_app::pattern()[range]);
    }

    fn transmit(&mut self, _: Time, frames: &mut Vec<Buffer>) {
        let mut count = frames.len();
        if let Some((ring, _)) = &mut self.shortage {
            count = count.min(*ring);
            *ring -= count;
        }
        self.sent.extend(frames.drain(..count).map(Buffer::finish));
    }
}

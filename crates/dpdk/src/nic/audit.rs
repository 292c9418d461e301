//! Whether a run gave back every mbuf.

use freshet_engine::device::{BURST, RxChecksum};
use freshet_scenario::DeviceKind::{AfPacket, Loopback, Memif, Null, Vhost};

use super::Nic;
use crate::Eal;

impl Nic {
    /// A note if mbufs are missing once the run's queues have been dropped. `nics` are all that the
    /// process has. Nothing can be said if one has a driver that keeps mbufs in its own rings.
    pub fn audit_all(eal: Eal, nics: &mut [Self]) -> Option<String> {
        for nic in nics {
            match nic.layout.config.kind {
                Loopback => nic.drain(),
                AfPacket(_) | Memif(_) | Null | Vhost(_) => {}
                _ => return None,
            }
        }
        let lent = Some(eal.mbufs_lent()).filter(|&count| count > 0)?;
        Some(format!(
            "packet buffers were not returned to their pools ({lent}), which is a bug in freshet"
        ))
    }

    fn drain(&mut self) {
        for queue in 0..self.started.queues() {
            let mut pair = self.started.claim(queue, RxChecksum::Unknown);
            while pair.receive(&mut Vec::with_capacity(BURST)) > 0 {}
        }
    }
}

//! Resets for segments that no connection will take (RFC 9293 3.10.7.1).

use freshet_base::stats::DropReason;
use freshet_scenario::Population;
use freshet_wire::{Ethernet, Header, Key, Mac, RxChecksum, Segment, Template, Tuple};

use super::{Resources, Stack};
use crate::device::Device;
use crate::interfaces::Way;
use crate::pipeline::{headers_of, write_frame};

impl<D: Device> Stack<D> {
    /// For an answer to a `frame` that has been verified, and to its sender's MAC address.
    pub(super) fn way_back(&self, key: &Key, frame: &[u8]) -> Result<(Way, Mac), DropReason> {
        let received = self.interfaces.open(frame, RxChecksum::MaybePartial)?;
        let way =
            (self.interfaces).way_back(key.addresses().0, &received, &self.shared.neighbours)?;
        Ok((way, Ethernet::source_of(received.frame)))
    }

    /// Drops a segment for no connection, with a reset if it was sent to one of our addresses.
    #[cold]
    pub fn refuse(&mut self, key: &Key, segment: &Segment, frame: &[u8]) -> Result<(), DropReason> {
        let (way, sender) = self.way_back(key, frame)?;
        let template = way.template(sender, key.addresses(), self.dscp_of(key));
        self.resources.send_reset(&template, &key.tuple, segment)?;
        Err(DropReason::NoConnection)
    }

    /// That of the population which the tuple fits best.
    fn dscp_of(&self, key: &Key) -> u8 {
        let ((local, remote), tuple) = (key.addresses(), &key.tuple);
        let fit = |it: &&Population| {
            let is_target = it.remote.as_ref().is_some_and(|targets| {
                targets.addresses.contains(remote) && targets.ports.contains(tuple.remote_port)
            });
            let ours = &it.local;
            (
                ours.addresses.contains(local),
                ours.ports.contains(tuple.local_port),
                is_target,
            )
        };
        let all = &self.shared.run.scenario.populations;
        let here = self.populations.iter().map(|it| &all[it.index]);
        here.max_by_key(fit).map_or(0, |it| it.dscp)
    }
}

impl<D: Device> Resources<D> {
    #[cold]
    pub fn send_reset(
        &mut self,
        template: &Template,
        tuple: &Tuple,
        cause: &Segment,
    ) -> Result<(), DropReason> {
        let Some(header) = Header::reset_for(cause) else {
            return Ok(());
        };
        if !self.egress.reserve_one() {
            return Err(DropReason::NoBuffer);
        }
        self.egress.stage(|frame, device| {
            write_frame(
                frame,
                device,
                headers_of(template, tuple, &header, 0),
                0,
                |_, _| 0,
            );
        });
        self.counters.resets_sent += 1;
        Ok(())
    }
}

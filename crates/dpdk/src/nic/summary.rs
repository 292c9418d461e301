//! What a result says of a device, once its run has ended.

use std::sync::atomic::Ordering::Relaxed;

use freshet_engine::Steering;
use freshet_scenario::DeviceKind;
use freshet_stats::{DeviceSummary, NicSummary, PauseFrames};

use super::Nic;
use crate::af_packet::Rings;
use crate::counters::DropCounters;
use crate::layout::Driver;
use crate::queue::STALL;
use crate::{cpus_near, text_of};

impl Nic {
    pub fn summary(&self) -> DeviceSummary {
        DeviceSummary {
            name: self.layout.config.name.clone(),
            dev: self.label(),
            driver: text_of(&self.info.driver),
            cores: self.cpus.clone(),
            queues: self.started.queues(),
            steering: self.steering.name(),
            nic: (self.layout.driver == Driver::Pci).then(|| self.nic_summary()),
        }
    }

    fn nic_summary(&self) -> NicSummary {
        let mut counters = DropCounters::read(&self.started.port).since(&self.drop_counters);
        counters.retain(|name, _| self.are_transmit_errors_losses() || !name.starts_with("tx_"));
        NicSummary {
            numa_node: self.info.socket.try_into().ok(),
            link_bps: self.link.filter(|&bits| bits > 0),
            rx_descriptors: self.started.config.rx_descriptors,
            tx_descriptors: self.started.config.tx_descriptors,
            promiscuous: self.filters.is_promiscuous,
            pause_frames: self.pause_frames(),
            offloads: self.started.offloads().names(),
            offloaded: self
                .health
                .offloaded
                .lock()
                .map(|it| *it)
                .unwrap_or_default(),
            counters,
        }
    }

    fn pause_frames(&self) -> Option<PauseFrames> {
        let it = self.started.port.pause().ok()?;
        Some(PauseFrames {
            rx: it.rx,
            tx: it.tx,
        })
    }

    /// What the user should know. `has_unfinished` says whether any connection of its side did not
    /// complete.
    pub fn take_notes(&mut self, has_unfinished: bool) -> Vec<String> {
        let found = [
            self.on_link(has_unfinished),
            self.on_steering(),
            self.on_cpus(),
            self.on_hugepages(),
            self.on_descriptors(),
            self.on_packet_rings(),
            self.on_pause_frames(),
            self.on_trust(),
            self.on_tso(),
            self.on_stall(),
        ];
        let label = self.label();
        let found = found.iter().flatten().map(|it| format!("{label} {it}"));
        self.notes.drain(..).chain(found).collect()
    }

    fn on_link(&self, has_unfinished: bool) -> Option<String> {
        let note = match self.listens() {
            // A listener's peers come and go.
            true => has_unfinished.then_some("lost a peer in the run"),
            // A memif client's relay has said so.
            false => self.memif.is_none().then_some("lost its link in the run"),
        };
        note.filter(|_| self.lost_link).map(String::from)
    }

    fn on_steering(&self) -> Option<String> {
        let (workers, queues) = (self.layout.config.workers(), self.started.queues());
        let fault = match &self.steering {
            _ if queues < workers => {
                return Some(format!(
                    "has queues for only {queues} of {workers} workers, so they share"
                ));
            }
            Steering::Rss(rss) if rss.is_refuted() => {
                "did not spread frames as its RSS key and table predict"
            }
            Steering::Software if self.layout.config.has_tunnels => return None,
            Steering::Software if self.layout.config.nic.rss => "has no RSS over these queues",
            _ => return None,
        };
        Some(format!("{fault}, so they were steered in software"))
    }

    fn on_cpus(&self) -> Option<String> {
        let near = cpus_near(&self.layout.config.kind)?;
        let far = self.cpus.iter().find(|cpu| !near.contains(cpu))?;
        Some(format!(
            "is on NUMA node {}, and CPU {far} is not: its own node's CPUs are faster",
            self.info.socket
        ))
    }

    fn on_hugepages(&self) -> Option<String> {
        (self.layout.driver == Driver::Pci && self.pools.are_remote).then(|| {
            format!(
                "is on NUMA node {0}, which had too few hugepages for its buffers: \
                 raise /sys/devices/system/node/node{0}/hugepages/hugepages-2048kB/nr_hugepages",
                self.info.socket
            )
        })
    }

    fn on_descriptors(&self) -> Option<String> {
        let (asked, config) = (self.layout.config.nic.descriptors?, &self.started.config);
        let (rx, tx) = (config.rx_descriptors, config.tx_descriptors);
        ((rx, tx) != (asked, asked)).then(|| {
            format!("cannot have {asked} descriptors, so it had {rx} to receive and {tx} to send")
        })
    }

    fn on_packet_rings(&self) -> Option<String> {
        let rings = Rings::for_queues(self.layout.config.workers());
        (matches!(self.layout.config.kind, DeviceKind::AfPacket(_)) && rings.cramped).then(|| {
            format!(
                "had rings of only {} frames, for the limit on locked memory: \
                 raise `ulimit -l`, or give freshet the capability cap_ipc_lock",
                rings.slots()
            )
        })
    }

    fn on_pause_frames(&self) -> Option<String> {
        let is_unasked =
            self.layout.driver == Driver::Pci && self.layout.config.nic.pause_frames.is_none();
        let note = "has pause frames on, so an overloaded port may slow its peer and hide loss: \
                    --set device.pause_frames=false turns them off for the run";
        let pause = is_unasked.then(|| self.pause_frames())??;
        (pause.rx || pause.tx).then(|| note.into())
    }

    fn on_trust(&self) -> Option<String> {
        let note = "is a virtual function, and receives for all of these addresses only if its host \
                    trusts it: there, run `ip link set PF vf N trust on spoofchk off`";
        self.filters.needs_trust.then(|| note.into())
    }

    fn on_tso(&self) -> Option<String> {
        let note = "refused frames for TSO, which were lost, and TSO was then left off: \
                    --set device.tso=false avoids that";
        self.health.refused_tso.load(Relaxed).then(|| note.into())
    }

    fn on_stall(&self) -> Option<String> {
        self.health.stalled.load(Relaxed).then(|| {
            format!(
                "took no frames for {} s, so some were dropped: \
                 its link was down, or its peer had stopped or has fewer queues",
                STALL.as_secs()
            )
        })
    }
}

//! `doctor`: says whether this machine is ready, and what mends each thing that is not.

use clap::{Arg, ArgAction, ArgMatches, Command};
use freshet_base::error::{Error, Result};
use freshet_report::console::{Console, Sheet};
use freshet_scenario::DeviceKind;

use crate::doctor::{Diagnosis, Finding, Host};

const ABOUT_STATUS: &str = "\
It changes nothing, and needs no root. Run it as the user who will run freshet.
Exit status: 0 if every --dev is ready, or with none given `freshet loopback`; otherwise 3.";

pub fn command() -> Command {
    let dev = Arg::new("dev").long("dev").value_name("DEV");
    Command::new("doctor")
        .about("Check whether this machine is ready, and print the commands that fix it")
        .arg(
            dev.action(ArgAction::Append)
                .help("A device that must be ready, such as 0000:3b:00.0 or af_packet:eth1"),
        )
        .after_help(ABOUT_STATUS)
}

pub fn doctor(matches: &ArgMatches) -> Result<bool> {
    let host = Host::at("/");
    let given = matches.get_many::<String>("dev").into_iter().flatten();
    let given = given.map(|text| freshet_scenario::device("--dev", text));
    let given: Vec<DeviceKind> = given.collect::<Result<_>>()?;
    let named: Vec<&str> = given.iter().map(name).collect::<Result<_>>()?;

    let diagnosis = Diagnosis::of(&host);
    Console::Stdout.line(describe(&diagnosis, &named));
    let required = match given.is_empty() {
        true => &[DeviceKind::Loopback][..],
        false => &given,
    };
    (required.iter()).try_for_each(|device| require(device, &diagnosis, &host))?;
    Ok(true)
}

/// What an examination calls a device.
fn name(device: &DeviceKind) -> Result<&str> {
    Ok(match device {
        DeviceKind::Pci(text) => text.split(',').next().unwrap_or(text),
        DeviceKind::AfPacket(_) => "af_packet",
        DeviceKind::AfXdp(_) => "af_xdp",
        DeviceKind::Tap(_) => "tap",
        DeviceKind::Memif(_) => "memif",
        DeviceKind::Vhost(_) => "vhost",
        DeviceKind::Virtio(_) => "virtio",
        DeviceKind::Null => "null",
        DeviceKind::Loopback => "loopback",
        DeviceKind::Vdev(_) => {
            return Err(Error::Usage(format!(
                "--dev: what {device} needs is known only to DPDK: \
                 give a PCI address, or a short form such as af_packet:eth1"
            )));
        }
    })
}

fn require(device: &DeviceKind, diagnosis: &Diagnosis, host: &Host) -> Result<()> {
    let name = name(device)?;
    let fault = match device {
        DeviceKind::AfPacket(interface) | DeviceKind::AfXdp(interface)
            if !host.has(&format!("/sys/class/net/{interface}")) =>
        {
            format!("there is no interface {interface}: `ip link` lists them")
        }
        _ if diagnosis.is_ready(name) => return Ok(()),
        _ if diagnosis.devices.iter().any(|it| it == name) => {
            format!("{device} is not ready: fix what is marked FIX")
        }
        _ => format!("there is no NIC at {name}: name one of those listed"),
    };
    Err(Error::Machine(fault))
}

/// If devices are `named`, what blocks only others is a hint.
fn describe(diagnosis: &Diagnosis, named: &[&str]) -> String {
    let matters = |device: &String| named.is_empty() || named.contains(&device.as_str());
    let mut lines = Vec::new();
    for finding in &diagnosis.findings {
        let mark = match finding.blocks.iter().any(matters) {
            true => "FIX",
            false if finding.cure.is_empty() => "ok",
            false => "hint",
        };
        lines.extend(entry(mark, finding));
    }
    lines.push(String::new());
    for (label, is_ready) in [("Ready", true), ("Not ready", false)] {
        let devices = diagnosis.devices.iter().map(String::as_str);
        let devices = devices.filter(|it| diagnosis.is_ready(it) == is_ready);
        let devices = devices.collect::<Vec<_>>().join(", ");
        lines.extend((!devices.is_empty()).then(|| format!("{label}: {devices}")));
    }
    lines.join("\n")
}

/// A command is never wrapped, so that it can be pasted.
fn entry(mark: &str, finding: &Finding) -> Vec<String> {
    let mut sheet = Sheet::default();
    sheet.row(finding.topic, &finding.text);
    let text = sheet.finish();
    let marks = [mark].into_iter().chain(std::iter::repeat(""));
    let text = (marks.zip(text.lines())).map(|(mark, line)| format!("{mark:4}{line}"));
    let cure = (finding.cure.iter()).map(|command| format!("{:20}$ {command}", ""));
    text.chain(cure).collect()
}

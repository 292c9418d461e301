//! DPDK's environment. It starts once, and lasts as long as the process.

use std::ffi::{CString, c_char, c_int};
use std::io;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};

use freshet_base::error::{Error, Result};

use super::layout::{Driver, Layout};
use super::log::Log;
use super::{c_string, check, pci};

/// With any of these the user has asked for hugepages.
const HUGEPAGE_OPTIONS: [&str; 5] = [
    "--in-memory",
    "--socket-mem",
    "--numa-mem",
    "--huge-dir",
    "--huge-unlink",
];
const CORE_OPTIONS: [&str; 9] = [
    "-c",
    "-l",
    "-s",
    "-S",
    "--coremask",
    "--lcores",
    "--main-lcore",
    "--service-corelist",
    "--service-coremask",
];
const LOG_OPTIONS: [&str; 3] = ["--log-level", "-h", "--help"];

/// Proof that the EAL is running.
#[derive(Debug, Clone, Copy)]
pub struct Eal {
    pub(super) log: Log,
}

/// While it lives, its thread has a cache in every pool.
pub struct Registration(PhantomData<*const ()>);

impl Eal {
    /// Starts the EAL with memory for `layouts`. Its own threads, which sleep, may run on any of
    /// `cpus`, and so may the calling thread afterwards.
    pub fn start(layouts: &[Layout], cpus: &[usize], extra: &[String]) -> Result<Self> {
        static STARTED: AtomicBool = AtomicBool::new(false);
        let arguments = arguments(layouts, cpus, extra)?;
        let heap = Layout::heap_bytes(layouts);
        if Self::uses_hugepages(layouts, extra) {
            pci::check_hugepages(heap)?;
            (layouts.iter()).try_for_each(|layout| pci::check_node(&layout.config.kind))?;
        }
        let mut nics = layouts.iter().filter_map(Layout::pci_device);
        nics.try_for_each(|device| pci::check_locked_memory(device, heap))?;
        if STARTED.swap(true, Ordering::Relaxed) {
            return Err(Error::Machine("DPDK starts only once in a process".into()));
        }
        let log = Log {
            shown: has_option(extra, &LOG_OPTIONS),
        };
        let mut bad_arguments = false;
        let started = log.attempt(|| {
            init(&arguments).inspect_err(|error| {
                bad_arguments = error.kind() == io::ErrorKind::InvalidInput && !extra.is_empty();
            })
        });
        match started {
            Ok(()) => Ok(Self { log }),
            Err(cause) if bad_arguments => Err(Error::Usage(format!(
                "DPDK does not take `{}`: {cause}. Correct the --eal arguments",
                extra.join(" ")
            ))),
            Err(cause) => Err(Error::Machine(format!(
                "DPDK could not start: {cause}. --eal=--log-level=debug shows its whole log"
            ))),
        }
    }

    /// Whether DPDK's heap comes from hugepages rather than from ordinary memory.
    pub fn uses_hugepages(layouts: &[Layout], extra: &[String]) -> bool {
        let has_pci = layouts.iter().any(|layout| layout.driver == Driver::Pci);
        (has_pci || has_option(extra, &HUGEPAGE_OPTIONS)) && !has_option(extra, &["--no-huge"])
    }

    /// How many mbufs are out of their pools. It is exact while no worker runs.
    pub(super) fn mbufs_lent(self) -> u64 {
        // SAFETY: the EAL is running, and the call only reads counts of pools that are never freed.
        unsafe { dpdk_sys::fr_pools_lent() }
    }

    pub fn register_thread(self) -> Result<Registration> {
        // SAFETY: the EAL is running.
        check(unsafe { dpdk_sys::fr_thread_register() }).map_err(|_| {
            Error::Machine("DPDK was built for fewer workers than this: name fewer cores".into())
        })?;
        Ok(Registration(PhantomData))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: this is the thread that registered, since the type is not `Send`.
        unsafe { dpdk_sys::fr_thread_unregister() }
    }
}

// Out of line, because scripts/memcheck.supp knows the arguments by this frame.
#[inline(never)]
fn init(arguments: &[String]) -> io::Result<()> {
    let mut argv: Vec<*mut c_char> = (arguments.iter())
        .map(|argument| c_string(argument).map(CString::into_raw))
        .collect::<io::Result<_>>()?;
    let argc = argv.len() as c_int;
    argv.push(std::ptr::null_mut());
    // SAFETY: argv holds argc writable strings. The EAL may keep them, so they are never freed.
    check(unsafe { dpdk_sys::fr_eal_init(argc, argv.leak().as_mut_ptr()) }).map(drop)
}

fn has_option(arguments: &[String], options: &[&str]) -> bool {
    let is = |argument: &str, option: &str| {
        let rest = argument.strip_prefix(option);
        rest.is_some_and(|rest| option.len() == 2 || rest.is_empty() || rest.starts_with('='))
    };
    (arguments.iter()).any(|argument| options.iter().any(|option| is(argument, option)))
}

/// Nothing here leaves a file or takes a lock, so any number of processes run side by side.
fn arguments(layouts: &[Layout], cpus: &[usize], extra: &[String]) -> Result<Vec<String>> {
    if has_option(extra, &CORE_OPTIONS) {
        return Err(Error::Usage(
            "--eal cannot choose CPUs, since freshet runs its own threads: use --cores".into(),
        ));
    }
    let cpus: Vec<_> = cpus.iter().map(usize::to_string).collect();
    let mut arguments = vec![
        "freshet".to_owned(),
        format!("--lcores=0@({})", cpus.join(",")),
        "--no-telemetry".into(),
    ];
    if Eal::uses_hugepages(layouts, extra) {
        // A vhost peer is handed one file for each stretch of memory, and takes only a few.
        if !has_option(extra, &["--huge-unlink"]) {
            arguments.push("--single-file-segments".into());
        }
        let on_disk = has_option(extra, &["--huge-dir", "--huge-unlink", "--legacy-mem"]);
        let sharing = if on_disk {
            "--no-shconf"
        } else {
            "--in-memory"
        };
        arguments.push(sharing.into());
    } else {
        let mebibytes = Layout::heap_bytes(layouts).div_ceil(1 << 20);
        arguments.extend(["--no-huge".into(), "--no-shconf".into()]);
        arguments.push(format!("-m{mebibytes}"));
    }
    let allowed = layouts.iter().filter_map(Layout::pci_device);
    let allowed: Vec<_> = allowed.map(|device| format!("--allow={device}")).collect();
    if allowed.is_empty() && !has_option(extra, &["-a", "--allow"]) {
        arguments.push("--no-pci".into());
    }
    arguments.extend(allowed);
    arguments.extend_from_slice(extra);
    Ok(arguments)
}

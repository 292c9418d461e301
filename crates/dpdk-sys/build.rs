//! Finds DPDK, compiles the shim against it, and generates the shim's bindings.

use std::path::PathBuf;
use std::process::{Command, exit};

/// The last two are drivers whose own functions the shim calls. The EAL loads the rest.
const LIBRARIES: [&str; 7] = [
    "rte_eal",
    "rte_ethdev",
    "rte_mbuf",
    "rte_mempool",
    "rte_ring",
    "rte_net_ring",
    "rte_net_vhost",
];

fn main() {
    println!("cargo::rerun-if-changed=src");
    let dpdk = find_dpdk();
    compile_shim();
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search=native={}", path.display());
    }
    for library in LIBRARIES {
        println!("cargo::rustc-link-lib={library}");
    }
    // Logging is part of the EAL until DPDK 23.11.
    if dpdk.libs.iter().any(|library| library == "rte_log") {
        println!("cargo::rustc-link-lib=rte_log");
    }
    let libdir = pkg_config::get_variable("libdpdk", "libdir").unwrap_or_default();
    println!("cargo::metadata=libdir={libdir}");
    println!("cargo::metadata=version={}", dpdk.version);
    generate_bindings();
}

fn find_dpdk() -> pkg_config::Library {
    let found = pkg_config::Config::new()
        .atleast_version("22.11")
        .cargo_metadata(false)
        .probe("libdpdk");
    found.unwrap_or_else(|error| {
        eprintln!("{error}\nfreshet needs DPDK 22.11 or later: run scripts/install");
        exit(1)
    })
}

fn compile_shim() {
    // The pkg-config crate drops flags that DPDK's inline functions need, such as -march.
    let tool = std::env::var_os("PKG_CONFIG").unwrap_or_else(|| "pkg-config".into());
    let output = Command::new(tool).args(["--cflags", "libdpdk"]).output();
    let flags = output.expect("pkg-config has just run").stdout;
    let mut build = cc::Build::new();
    for flag in String::from_utf8_lossy(&flags).split_whitespace() {
        build.flag(flag);
    }
    let files = ["src/shim.c", "src/port.c", "src/burst.c"];
    build.files(files).opt_level(3).compile("shim");
}

fn generate_bindings() {
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    bindgen::builder()
        .header("src/shim.h")
        .allowlist_item("(fr|FR)_.*")
        .derive_default(true)
        .prepend_enum_name(false)
        .generate()
        .expect("shim.h is plain C")
        .write_to_file(out.join("shim.rs"))
        .expect("OUT_DIR is writable");
}

//! For each package that links DPDK: where DPDK's libraries are, and which version they have.

fn main() {
    println!("cargo::rerun-if-env-changed=DEP_DPDK_VERSION");
    let from_bindings = |key| std::env::var(key).expect("dpdk-sys's build script sets it");
    let version = from_bindings("DEP_DPDK_VERSION");
    println!("cargo::rustc-env=FRESHET_DPDK_VERSION={version}");

    // A DPDK built from source is often outside the loader's path.
    let libdir = from_bindings("DEP_DPDK_LIBDIR");
    if !libdir.is_empty() && !libdir.starts_with("/usr/lib") {
        println!("cargo::rustc-link-arg=-Wl,--disable-new-dtags,-rpath,{libdir}");
    }
}

use super::*;

fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let file = root.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    root
}

#[test]
fn an_ancestors_limit_binds_and_idle_cache_is_room() {
    let root = tree(&[
        ("a/memory.max", "1000\n"),
        ("a/memory.current", "700\n"),
        ("a/memory.stat", "anon 500\ninactive_file 200\n"),
        ("a/b/memory.max", "max\n"),
        ("a/b/memory.current", "100\n"),
    ]);
    assert_eq!(cgroup_under(root.path(), "0::/a/b\n"), Some(500));
    assert_eq!(cgroup_under(root.path(), "0::/\n"), None);
}

#[test]
fn a_version_1_limit_binds_in_a_container_that_sees_only_its_own_group() {
    let root = tree(&[
        ("memory/memory.limit_in_bytes", "1000\n"),
        ("memory/memory.usage_in_bytes", "250\n"),
    ]);
    let membership = "5:cpu,cpuacct:/box/1\n4:memory:/box/1\n";
    assert_eq!(cgroup_under(root.path(), membership), Some(750));
}

#[test]
fn more_than_the_machine_has_is_refused() {
    let error = check(Tables::exactly(1 << 50), 1 << 20, 1).unwrap_err();
    assert!(matches!(error, Error::Machine(_)));
    assert!(error.to_string().contains("1073741824 MiB for connections"));
}

//! Loading one small module until the addresses for code run out.

use std::time::Duration;

use xomvisor_tests::{Linux, Setup, assert_matches};

#[test]
fn a_small_module_loads_50000_times_and_leaves_nothing_but_page_tables() {
    // With one CPU, Linux need not wait for a grace period in each unload.
    let mut linux = Linux::boot(Setup::linux().with(|machine| machine.smp = 1));
    linux.console().patience = Duration::from_secs(3600);
    let held = |linux: &mut Linux| {
        let free = linux.run("sleep 2; grep MemFree /proc/meminfo | tr -dc 0-9");
        (linux.status("pool_used"), free.parse::<u64>().unwrap())
    };
    assert_matches(&linux.run("./reload 100"), "(?m)^100 loads$");
    let (pool, free_kib) = held(&mut linux);

    let log = linux.run("./reload 100000");
    assert_matches(&log, "the addresses for modules' code have run out");
    let count = log.lines().last().and_then(|line| line.strip_suffix(" loads")).expect(&log);
    let (pool_after, free_kib_after) = held(&mut linux);
    println!("{count} more loads took {} KiB", free_kib.saturating_sub(free_kib_after));
    assert!(count.parse::<u32>().unwrap() >= 50_000, "{log}");
    assert_eq!(pool_after, pool);
    // The window's page tables take 2 MiB, and the kernel's caches vary.
    assert!(free_kib_after + (16 << 10) > free_kib);
    linux.assert_clean();
}

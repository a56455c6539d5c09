//! No address holds a module's code twice.

use std::collections::HashSet;

use xomvisor_abi::descriptor::{self, Window};
use xomvisor_tests::assert_matches;

use super::*;

const ATTACK: &str = "./attack-modules stale-pointer";

/// The same kernel, which no longer asks the hypervisor to watch its window.
fn without_window() -> Setup {
    Setup::linux().edit_kernel(|image| {
        image[descriptor::OFFSET + descriptor::SIZE..][..size_of::<Window>()].fill(0);
    })
}

fn with_kaslr(is_on: bool) -> Setup {
    Setup::linux().with(|machine| machine.append += if is_on { "" } else { " nokaslr" })
}

#[test]
fn a_pointer_into_a_module_that_has_gone_leads_nowhere() {
    for config in ["", VERIFY] {
        let mut linux = with_adversary(Setup::linux().config(config));
        assert!(!linux.log().contains("build it again"));
        let (log, _) = linux.attempt(ATTACK);
        // The signature is good. The syndrome is that of a fetch from a page that is not mapped.
        assert_matches(
            &log,
            "(?s)violation: .* used before.*newcomer: refused: it was put at an address.*Oops.*86000007",
        );
        assert!(!log.contains("attack succeeded"), "{log}");

        let mut control = with_adversary(without_window().config(config));
        assert_matches(control.log(), "uses the addresses of modules' code again");
        assert_eq!(control.run(ATTACK), "attack succeeded");
    }
}

#[test]
fn control_on_mainline_a_pointer_into_a_module_leads_into_the_next() {
    assert_eq!(with_adversary(Setup::mainline()).run(ATTACK), "attack succeeded");
}

#[test]
fn each_load_has_new_addresses_for_its_code_and_none_for_its_data() {
    for (config, kaslr) in [("", true), ("", false), (VERIFY, true), (VERIFY, false)] {
        let mut linux = Linux::boot(with_kaslr(kaslr).config(config));
        let image = linux.symbol("_stext") & !0x1f_ffff;
        assert_eq!(image != 0xffff_8000_8000_0000, kaslr);
        let show = "cd /sys/module/leaver/sections && cat .text .init.text .data && cd";
        let cycle = format!("insmod leaver.ko && ({show}) && rmmod leaver || exit");
        let found = linux.run(&format!("for i in $(seq 20); do {cycle}; done"));
        let numbers = found.lines().filter_map(|line| line.strip_prefix("0x"));
        let addresses: Vec<_> = numbers.map(|it| u64::from_str_radix(it, 16).unwrap()).collect();

        let (mut code, mut data) = (HashSet::new(), HashSet::new());
        for [text, init, variables] in addresses.as_chunks().0 {
            code.extend([text, init]);
            data.insert(variables);
        }
        let window = image - Window::MAX_SIZE..image;
        assert!(code.len() == 40 && code.iter().all(|it| window.contains(*it)), "{found}");
        assert!(data.len() < 20 && data.iter().all(|it| **it < window.start), "{found}");
        linux.assert_clean();
    }
}

#[test]
fn a_module_that_waits_for_another_is_linked_after_those_that_came_later() {
    for config in ["", VERIFY] {
        let mut linux = Linux::boot(Setup::linux().config(config));
        linux.run("insmod gate.ko & until [ -e /sys/module/gate/parameters/open ]; do :; done");
        linux.run("insmod late.ko & until grep -q ') S ' /proc/$!/stat; do :; done");
        linux.run("insmod leaver.ko && echo 1 > /sys/module/gate/parameters/open && wait");
        assert_eq!(linux.run("cat /sys/module/late/parameters/result"), "0");
        let [late, leaver] = ["late", "leaver"]
            .map(|it| linux.run(&format!("cat /sys/module/{it}/sections/.init.text")));
        assert!(late > leaver, "the window fills downwards, so late.ko had its addresses first");

        let each = "for i in 1 2 3 4 5; do insmod $name.ko && rmmod $name || echo failed; done";
        let names = "newcomer probe linking adversary";
        let log = linux.run(&format!("(for name in {names}; do ({each}) & done; wait)"));
        assert!(!log.contains("failed"), "{log}");
        linux.assert_clean();
    }
}

#[test]
fn the_far_end_of_the_window_works_and_then_loading_is_refused_clearly() {
    for (config, kaslr) in [("", true), ("", false), (VERIFY, true)] {
        let mut linux = with_adversary(with_kaslr(kaslr).config(config));
        linux.run("./attack-modules use-up 100 && insmod linking.ko && insmod probe.ko");
        let branch = "/sys/module/probe/parameters/branch";
        assert_eq!(linux.run(&format!("echo 1 > {branch}; cat {branch}")), "on on");

        linux.run("./attack-modules use-up 8");
        assert_matches(
            &linux.run("./reload 10"),
            "leaver: refused: the addresses for modules' code have run out.*reboot\n2 loads$",
        );
        linux.run("rmmod probe && rmmod linking");
        linux.assert_clean();
    }
}

//! Real boards' trees, from Debian's 6.12: what `xomvisor check` says of them, and what QEMU's models do.

use super::*;

/// Compiles `board`: one of those trees, with more source after it.
fn write_tree(desk: &Desk, name: &str, more: &str) {
    desk.write("more", more);
    desk.run(&format!(
        r#"dtc -q -I dtb "$OUT/test/stock/trees/{name}.dtb" | cat - more | dtc -q -O dtb -o board"#
    ));
}

fn pack_debian(desk: &Desk, console: &str, settings: &str) {
    desk.write(
        "settings",
        format!(
            "/ {{ chosen {{ xomvisor {{ compatible = \"xomvisor,config\"; {settings} }}; }}; }};"
        ),
    );
    desk.run(&format!(
        r#"xomvisor pack -o packed --kernel "$OUT/test/stock/6.12" --initrd "$OUT/initramfs.cpio.gz" \
            --config settings --append 'console={console} cryptomgr.notests'"#
    ));
}

fn assert_runs_locked(mut console: Console, model: &str) {
    console.await_shell().unwrap();
    assert_matches(
        console.log(),
        &format!(r"(?s)\[xomvisor\] guest: a stock.*{model}.*locked down"),
    );
    assert_eq!(shell(&mut console, "nproc").0, "4\n");
    assert!(!console.log().contains("violation"), "{}", console.log());
}

/// QEMU has none of the firmware that gives this board its clocks, pins and power.
#[test]
fn debians_kernel_boots_on_the_zcu102_with_its_cadence_uart() {
    let desk = Desk::new();
    let uart = r#"/ {
        fixed: fixed { compatible = "fixed-clock"; #clock-cells = <0>; clock-frequency = <100000000>; };
        axi { serial@ff000000 {
            clocks = <&fixed>, <&fixed>;
            /delete-property/ assigned-clocks; /delete-property/ power-domains; /delete-property/ resets;
            /delete-property/ pinctrl-0; /delete-property/ pinctrl-names;
        }; };
    };"#;
    write_tree(&desk, "xilinx/zynqmp-zcu102-rev1.0", uart);
    pack_debian(&desk, "ttyPS0", "");
    let machine =
        "-M xlnx-zcu102,virtualization=on -m 1G -nographic -nic none -dtb board -kernel packed";
    assert_runs_locked(desk.boot(&format!("qemu-system-aarch64 {machine}")), "ZynqMP ZCU102");
}

#[test]
fn the_imx8mp_is_ported_by_settings_alone() {
    let desk = Desk::new();
    write_tree(&desk, "freescale/imx8mp-evk", "");
    let before = desk.attempt("xomvisor check board");
    assert_matches(&before.output, "advice: the guest loses the console with /soc@0/bus@30800000");

    let passive = r#"no-dma-devices = "fsl,aips-bus", "fsl,spba-bus", "fsl,imx8mp-ccm", "fsl,imx8mp-anatop",
        "fsl,imx8mp-iomuxc";"#;
    pack_debian(&desk, "ttymxc1", passive);
    assert!(!desk.run("xomvisor check --config settings board").contains("loses the console"));
    let qemu = xomvisor::host::qemu::backported().unwrap();
    let machine = "-M imx8mp-evk -smp 4 -m 1G -display none -nic none -serial null -serial stdio -dtb board -kernel packed";
    assert_runs_locked(desk.boot(&format!("'{}' {machine}", qemu.display())), "i.MX8MPlus EVK");
}

/// Its second UART is an 8250 with registers a word apart. It has no PSCI, which is what there is to print.
#[test]
fn an_8250_shows_the_refusal_that_check_foretells() {
    let desk = Desk::new();
    desk.run(r#"xomvisor pack -o packed --kernel "$OUT/test/guest.bin""#);
    let as_model =
        |rest| format!("/ {{ soc {{ serial@7e215040 {{ compatible = {rest}; }}; }}; }};");
    for more in
        [String::new(), as_model(r#""snps,dw-apb-uart"; reg-shift = <2>; reg-io-width = <4>"#)]
    {
        write_tree(&desk, "broadcom/bcm2837-rpi-3-b", &more);
        let foretold = desk.attempt("xomvisor check board");
        let machine =
            "-M raspi3b -display none -serial null -serial stdio -dtb board -kernel packed";
        let mut console = desk.boot(&format!("qemu-system-aarch64 {machine}"));
        let error = &console.expect(r"\[xomvisor\] error: (.*PSCI.*)\n").unwrap()[1];
        let expected =
            format!("board: does not boot: {error}\nboard: console: /soc/serial@7e215040");
        assert!(foretold.output.starts_with(&expected) && foretold.status == 1, "{foretold:?}");
    }
}

#[test]
fn check_says_what_is_hidden_and_why_and_what_to_set() {
    let desk = Desk::new();
    let more = r#"/ { /delete-node/ memory@80000000;
        scmi { compatible = "arm,scmi-smc"; arm,smc-id = <0x82000010>; };
        near { compatible = "arm,pl031"; reg = <0 0x50000000 0 0x100>; };
        dma { compatible = "acme,dma"; reg = <0 0x50000100 0 0x100>; };
    };"#;
    write_tree(&desk, "arm/fvp-base-revc", more);
    let report = desk.run("xomvisor check board");
    for line in [
        "^board: boots: FVP Base RevC, once its boot loader adds the memory\n",
        r"console: /bus@8000000/.*/serial@90000 \(arm,pl011\)\n",
        r"hidden: /iommu@2b400000 \(arm,smmu-v3\): xomvisor drives it\n",
        r"hidden: /dma \(acme,dma\): it may reach memory",
        r"hidden: /near \(arm,pl031\): it shares a page",
        "warning: a device shares a page with dma",
        "advice: list in no-dma-devices",
        r"advice: /scmi \(arm,scmi-smc\) needs firmware-calls = <0x82000010>\n",
    ] {
        assert_matches(&report, line);
    }
    assert!(!report.contains("/pci@") && !report.contains("gic-v3-its"), "{report}");
    let json: serde_json::Value =
        serde_json::from_str(&desk.run("xomvisor check --json board")).unwrap();
    assert_eq!(json["files"][0]["board"]["console"]["compatible"], "arm,pl011");

    desk.refuses(
        "head -c 999 board > cut; xomvisor check cut",
        "cannot check cut: it is cut short",
    );
    desk.refuses(
        r#"dtc -q "$REPO/qemu/config/strict.dts" -O dtb -o part; xomvisor check part"#,
        "no /cpus",
    );
}

#[test]
fn check_says_which_kinds_of_kernel_a_boards_cpus_can_run() {
    let desk = Desk::new();
    for (board, verdict, kernels, runs_protected) in [
        (
            "freescale/imx8mp-evk",
            ", but not with a kernel that needs",
            "only stock, and compat.*cortex-a53",
            Some(false),
        ),
        (
            "qcom/sc8280xp-lenovo-thinkpad-x13s",
            "",
            "protected, compat and stock.*a78c.*x1c",
            Some(true),
        ),
        ("arm/fvp-base-revc", "", "stock and compat, and protected if .*arm,armv8", None),
    ] {
        let check = |flag| {
            desk.attempt(&format!(r#"xomvisor check {flag} "$OUT/test/stock/trees/{board}.dtb""#))
                .output
        };
        let report = check("");
        assert_matches(&report, &format!("{verdict}.*\n.*console: .*\n.*: kernels: {kernels}"));
        assert_eq!(report.contains("but not with"), runs_protected == Some(false));
        let json: serde_json::Value = serde_json::from_str(&check("--json")).unwrap();
        assert_eq!(json["files"][0]["board"]["kernels"]["protected"].as_bool(), runs_protected);
    }

    // Some trees of NVIDIA's Orin name a CPU that lacks what its own has.
    let orin = r#"cp "$OUT/test/stock/trees/freescale/imx8mp-evk.dtb" orin
        fdtput -t s orin / compatible nvidia,tegra234; xomvisor check orin"#;
    assert_matches(&desk.attempt(orin).output, "kernels: protected, compat and stock");
}

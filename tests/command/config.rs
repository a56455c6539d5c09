//! `--config`, and the binding.

use xomvisor_guest_loader::config::PROPERTIES;

use super::*;

const SETTINGS: &str = r#"xomvisor { compatible = "xomvisor,config"; dma = "trust"; };"#;

#[test]
fn every_form_of_file_sets_the_same() {
    let desk = Desk::new();
    let part = format!("/dts-v1/;\n/ {{\nchosen {{\n{SETTINGS}\n}};\n}};\n");
    desk.write("part.dts", &part);
    desk.write("windows.dts", format!("\u{feff}{}", part.replace('\n', "\r\n")));
    desk.write("overlay.dtso", format!("/dts-v1/; /plugin/; &{{/chosen}} {{ {SETTINGS} }};"));
    desk.run(
        "dtc -q part.dts -O dtb -o part.dtb; dtc -q -I dts overlay.dtso -O dtb -o overlay.dtbo",
    );
    // A tree that QEMU has dumped, with the files of another boot in it.
    desk.run(
        r#"eval "$(XOMVISOR_CACHE=$PWD/cache xomvisor run --dry-run --kernel "$OUT/test/guest.bin") -M dumpdtb=dump"
        fdtoverlay -i dump -o whole.dtb overlay.dtbo; dtc -q whole.dtb -O dts -o whole.dts"#,
    );
    for file in [
        "part.dts",
        "windows.dts",
        "part.dtb",
        "overlay.dtso",
        "overlay.dtbo",
        "whole.dtb",
        "whole.dts",
    ] {
        let mut console = desk.boot(&format!("xomvisor run --config {file}"));
        console
            .expect(r#"(?s)not in force: DMA confinement, because dma is "trust".*Booting Linux"#)
            .expect(file);
    }
}

#[test]
fn a_mistake_gets_one_line_before_any_boot() {
    let desk = Desk::new();
    let node = |body: &str| {
        format!("/dts-v1/;\n/ {{ chosen {{ {} }}; }};", SETTINGS.replace("dma = \"trust\";", body))
    };
    let deep = format!("/dts-v1/; / {{ {}{} }};", "a { ".repeat(40), "}; ".repeat(40));
    for (source, cause) in [
        (
            node("on_violation = \"halt\";"),
            "unknown property, on_violation: did you mean on-violation",
        ),
        (node("pac-failure-limit = \"three\";"), "pac-failure-limit must be one cell"),
        (node("dma = trust;"), r"my\.dts:2\..*syntax error"),
        ("/dts-v1/; /plugin/; &uart0 { a; };".into(), "a node or label that the tree lacks"),
        (deep, "deeper than 32"),
        (String::new(), "it is empty"),
    ] {
        desk.write("my.dts", source);
        desk.refuses("xomvisor run --config my.dts", cause);
    }
    desk.refuses(r#"dtc "$REPO/qemu/config/strict.dts" -O dtb | head -c 90 > cut; xomvisor run --config cut"#, "cut short");
}

#[test]
fn linux_runs_on_a_tree_with_banks_reservations_and_an_alias() {
    let extra = r#"
        / {
            aliases { serial0 = "/pl011@9000000"; };
            chosen { stdout-path = "serial0:115200n8"; };
            reserved-memory { #address-cells = <2>; #size-cells = <2>; ranges;
                firmware@40000000 { reg = <0 0x40000000 0 0x300000>; no-map; }; };
        };"#;
    let mut setup = xomvisor_tests::Setup::linux();
    for node in 0..2 {
        setup.add(["-object".into(), format!("memory-backend-ram,id=m{node},size=512M")]);
        setup.add(["-numa".into(), format!("node,memdev=m{node},cpus={node}")]);
    }
    let setup = setup.edit_tree(|source| {
        source.replace("/dts-v1/;", "/dts-v1/; /memreserve/ 0x40400000 0x1000;") + extra
    });
    let mut linux = xomvisor_tests::Linux::boot(setup);
    assert_matches(
        linux.log(),
        "(?s)1.0 GiB of RAM.*a protected kernel at 0x(4[1-9a-f]|40[6-9a-f])",
    );
    assert_eq!(linux.run("ls -d /proc/device-tree/memory@* | wc -l"), "2");
    linux.assert_clean();
}

#[test]
fn linux_runs_on_a_tree_with_one_address_cell() {
    let desk = Desk::new();
    let mut console = desk.boot(r#"xomvisor run --config "$REPO/tests/command/one-cell.dts""#);
    console
        .expect("(?s)2 CPU.s., 1.0 GiB of RAM.*nomap non-reusable xomvisor@.*locked down")
        .unwrap();
    console.await_shell().unwrap();
}

#[test]
fn the_schema_has_every_setting_and_accepts_only_the_examples() {
    let desk = Desk::new();
    let schema = std::fs::read_to_string(repository("qemu/config/xomvisor,config.yaml")).unwrap();
    let listed = schema.lines().filter_map(|line| line.strip_prefix("  ")?.strip_suffix(':'));
    let mut listed: Vec<_> = listed
        .filter(|name| !name.starts_with([' ', '$']) && !["properties", "required"].contains(name))
        .collect();
    listed.sort_unstable();
    assert_eq!(listed, PROPERTIES);

    desk.write("base.dts", "/dts-v1/; / { chosen { }; };");
    desk.run(
        r#"mkdir schemas; cp "$REPO"/qemu/config/*.yaml schemas; cp "$REPO"/qemu/config/*.dts* .
        dt-doc-validate schemas 2>remarks; test ! -s remarks
        dt-mk-schema -j schemas > all.json
        dtc -q base.dts -O dtb -o base; dtc -q -I dts development.dtso -O dtb -o overlay
        fdtoverlay -i base -o development.dtb overlay; dtc -q strict.dts -O dtb -o strict.dtb"#,
    );
    let validate =
        |files: &str| desk.run(&format!("dt-validate -s all.json -l xomvisor {files} 2>&1"));
    assert_eq!(validate("development.dtb strict.dtb"), "");
    for (change, complaint) in
        [("s/deny/never/", "never"), ("s/<1>/<0>/", "minimum"), ("s/modules/module/", "module")]
    {
        desk.run(&format!("sed '{change}' strict.dts | dtc -q -O dtb -o bad.dtb"));
        assert_matches(&validate("bad.dtb"), complaint);
    }
}

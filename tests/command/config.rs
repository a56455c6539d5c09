//! `--config`, and the binding.

use xomvisor_guest_loader::config::PROPERTIES;

use super::*;

pub const SETTINGS: &str = r#"xomvisor { compatible = "xomvisor,config"; dma = "trust"; };"#;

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
        desk.refuses(r#"xomvisor run --kernel "$OUT/test/guest.bin" --config my.dts"#, cause);
    }
    desk.refuses(r#"dtc "$REPO/qemu/config/strict.dts" -O dtb | head -c 90 > cut; xomvisor run --config cut"#, "cut short");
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
    // On Debian 13 the tools are there.
    let tools = "export PATH=$PATH:$OUT/test/dt-schema/bin PYTHONPATH=$OUT/test/dt-schema/lib/python3/dist-packages";
    let run = |script: &str| desk.run(&format!("{tools}; {script}"));
    run(r#"mkdir schemas; cp "$REPO"/qemu/config/*.yaml schemas; cp "$REPO"/qemu/config/*.dts* .
        dt-doc-validate schemas 2>remarks; test ! -s remarks
        dt-mk-schema -j schemas > all.json
        dtc -q base.dts -O dtb -o base; dtc -q -I dts development.dtso -O dtb -o overlay
        fdtoverlay -i base -o development.dtb overlay; dtc -q strict.dts -O dtb -o strict.dtb"#);
    let validate = |files: &str| run(&format!("dt-validate -s all.json -l xomvisor {files} 2>&1"));
    assert_eq!(validate("development.dtb strict.dtb"), "");
    for (change, complaint) in
        [("s/deny/never/", "never"), ("s/<1>/<0>/", "minimum"), ("s/modules/module/", "module")]
    {
        desk.run(&format!("sed '{change}' strict.dts | dtc -q -O dtb -o bad.dtb"));
        assert_matches(&validate("bad.dtb"), complaint);
    }
}

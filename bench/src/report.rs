//! The results as Markdown tables.

use crate::counts::Counts;
use crate::footprint::Size;
use crate::modifiers::SCHEMES;
use crate::results::{FURTHER, LATENCIES, Measured, Results, WORKLOADS, spread};
use crate::systems::Cpu::{WithFgt, WithoutFgt};
use crate::systems::{ALONE, FULL, KEY_CALL, KVM, NONE, THREE_KEYS, TUNED};

const KIB: f64 = 1024.0;
const NULL_CALL: &str = LATENCIES[0];

type Row = Vec<String>;

pub fn tables(results: &Results) -> String {
    let sections = [
        ("Instructions", instructions(results)),
        ("Means", means(results)),
        ("Like for like", like_for_like(results)),
        ("Exits to EL2", exits(results)),
        ("Key switching", keys(results)),
        ("Modifiers", modifiers(results)),
        ("Growth", growth(results)),
        ("Loading a module", loading(results)),
        ("Single figures", single_figures(results)),
    ];
    let head = format!(
        "Linux {} on QEMU {}. Emulation is not hardware, and cycles are an estimate.\n",
        results.linux, results.qemu
    );
    head + &sections.map(|(title, rows)| format!("\n## {title}\n\n{}", table(&rows))).concat()
}

/// The first row is the heading.
fn table(rows: &[Row]) -> String {
    let rule = vec!["---".into(); rows[0].len()];
    let line = |row: &Row| format!("| {} |\n", row.join(" | "));
    let mut text = line(&rows[0]) + &line(&rule);
    text.extend(rows[1..].iter().map(line));
    text
}

fn row(first: impl ToString, rest: impl IntoIterator<Item = impl ToString>) -> Row {
    let mut cells = vec![first.to_string()];
    cells.extend(rest.into_iter().map(|cell| cell.to_string()));
    cells
}

fn with_heading(heading: Row, lines: impl IntoIterator<Item = Row>) -> Vec<Row> {
    let mut rows = vec![heading];
    rows.extend(lines);
    rows
}

fn in_millions(count: f64, digits: usize) -> String {
    format!("{:.digits$} M", count / 1e6)
}

fn label(measured: &Measured) -> String {
    format!("{}{}", measured.system, if measured.cpu == WithFgt { "" } else { ", no FGT" })
}

fn with_spread(values: Vec<f64>, digits: usize) -> String {
    let Some([least, median, greatest]) = spread(values) else { return String::new() };
    format!("{median:.digits$} ({least:.digits$} to {greatest:.digits$})")
}

/// What each of two more keys adds to a null call.
fn key_cost(results: &Results) -> f64 {
    let null_call = |system| results.of(system, WithFgt).counts[NULL_CALL].instructions;
    (null_call(&THREE_KEYS) - null_call(&FULL)) / 2.0
}

/// What the docs quote, and no other table has.
fn single_figures(results: &Results) -> Vec<Row> {
    let footprint = &results.footprint;
    let mut rows = vec![row("", ["measured"])];
    let mut add = |name: &str, figure: f64| rows.push(row(name, [format!("{figure:.1}")]));
    for (register, [count, instructions]) in &results.of(&ALONE, WithoutFgt).counts["pipe"].exits {
        add(
            &format!("EL2 instructions for a write to {register}, without FGT"),
            instructions / count,
        );
    }
    add("instructions to switch a key, entry plus exit", key_cost(results));
    add(
        "reset to the guest, in % of its boot to init",
        100.0 * footprint.loading / footprint.booting,
    );
    add("KiB in `xomvisor.bin`", footprint.binary_bytes as f64 / KIB);
    if let Some(wrapper) = &results.wrapper {
        let added = 100.0 * (wrapper.wrapped_seconds / wrapper.plain_seconds - 1.0);
        add("% that `xomvisor cc` adds to compiling the kernel", added);
    }
    rows
}

/// The baseline's count, and each other system's ratio to it.
fn instructions(results: &Results) -> Vec<Row> {
    let line = |test: &&str| {
        let cell = |measured: &Measured| {
            let count = measured.counts[*test].instructions;
            if measured.system != NONE.name {
                format!("{:.3}", results.instruction_ratio(measured, &[test]))
            } else if count >= 1e6 {
                in_millions(count, 0)
            } else {
                format!("{count:.0}")
            }
        };
        row(test, results.on(WithFgt).map(cell))
    };
    let tests = LATENCIES.iter().chain(FURTHER).chain(WORKLOADS);
    with_heading(row("", results.on(WithFgt).map(label)), tests.map(line))
}

fn means(results: &Results) -> Vec<Row> {
    let units = ["instructions", "estimated cycles", "wall clock"];
    let heading =
        ["latencies", "workloads"].map(|kind| units.map(|unit| format!("{kind}: {unit}")));
    let line = |measured: &Measured| {
        let cells = [LATENCIES, WORKLOADS].map(|tests| {
            [
                format!("{:.3}", results.instruction_ratio(measured, tests)),
                format!("{:.3}", results.ratio(measured, tests, Counts::estimated_cycles)),
                with_spread(results.time_ratios(measured, tests), 2),
            ]
        });
        row(label(measured), cells.concat())
    };
    let others = results.systems.iter().filter(|measured| measured.system != NONE.name);
    with_heading(row("", heading.concat()), others.map(line))
}

/// For one operation, by cause.
fn exits(results: &Results) -> Vec<Row> {
    let tests = [NULL_CALL, "page fault", "pipe", "fork+exec", "download"];
    let cell = |counts: &Counts| {
        let mut causes = Vec::new();
        for (cause, [count, _]) in &counts.exits {
            if *count < 0.1 {
                causes.push(format!("{count:.4} {cause}"));
            } else {
                causes.push(format!("{} {cause}", (count * 10.0).round() / 10.0));
            }
        }
        if causes.is_empty() { "0".into() } else { causes.join(", ") }
    };
    let hosted = [ALONE.name, KVM.name, FULL.name, KEY_CALL.name];
    let hosted = results.systems.iter().filter(|measured| hosted.contains(&measured.system));
    let lines =
        hosted.map(|measured| row(label(measured), tests.map(|test| cell(&measured.counts[test]))));
    with_heading(row("", tests), lines)
}

fn keys(results: &Results) -> Vec<Row> {
    let systems =
        [("the setter", &FULL), ("the setter, three", &THREE_KEYS), ("a hypercall", &KEY_CALL)];
    let lines = systems.map(|(name, system)| {
        let measured = results.of(system, WithFgt);
        let cells = [
            format!("{:.0}", measured.counts[NULL_CALL].instructions),
            format!("{:.0}", measured.counts[NULL_CALL].all_exits()),
            with_spread(results.time_ratios(measured, &[NULL_CALL]), 2),
        ];
        row(name, cells)
    });
    with_heading(row("keys set by", ["instructions", "exits", "wall clock"]), lines)
}

/// Full protection, beside a baseline that also has the changes which would speed any kernel up.
fn like_for_like(results: &Results) -> Vec<Row> {
    let lines = [("with FGT", WithFgt), ("without FGT", WithoutFgt)].map(|(name, cpu)| {
        let ratio = |system, tests| results.instruction_ratio(results.of(system, cpu), tests);
        let tests = [&[NULL_CALL], LATENCIES, WORKLOADS];
        row(name, tests.map(|tests| format!("{:.3}", ratio(&FULL, tests) / ratio(&TUNED, tests))))
    });
    let heading = row(format!("full, to {}", TUNED.name), [NULL_CALL, "latencies", "workloads"]);
    with_heading(heading, lines)
}

fn growth(results: &Results) -> Vec<Row> {
    let line = |size: &Size| {
        let in_kib = |bytes: u64| format!("{:.0} KiB", bytes as f64 / KIB);
        let cells = [
            format!("{} GiB", size.ram_gib),
            in_millions(size.loading, 2),
            in_millions(size.locking, 2),
            in_millions(size.booting, 2),
            in_kib(size.kept_bytes),
            in_kib(size.pool_used_bytes),
        ];
        row(format!("{}, {:.1} MiB", size.kernel, size.kernel_bytes as f64 / KIB / KIB), cells)
    };
    let heading =
        ["memory", "reset to the guest", "lockdown", "its boot to init", "kept", "pool used"];
    with_heading(row("kernel", heading), results.footprint.memory.iter().map(line))
}

fn modifiers(results: &Results) -> Vec<Row> {
    let sharing = &results.sharing;
    let shared = format!(
        "pairs that share a modifier, of {} in {} functions",
        sharing.pairs, sharing.functions
    );
    let lines = SCHEMES.map(|(name, _)| {
        let call = &results.calls[name];
        row(
            format!("`{name}`"),
            [
                call.instructions.round(),
                call.estimated_cycles().round(),
                sharing.shared[name] as f64,
            ],
        )
    });
    with_heading(
        row("modifier", ["instructions for each call", "estimated cycles", &shared]),
        lines,
    )
}

fn loading(results: &Results) -> Vec<Row> {
    let loads = [
        ("native, with `CONFIG_MODULE_SIG_FORCE`", &results.loading.native),
        ("approved", &results.loading.approved),
    ];
    let lines = loads.map(|(name, counts)| {
        let exits = format!("{:.0}", counts.all_exits());
        row(name, [in_millions(counts.instructions, 1), in_millions(counts.el2, 1), exits])
    });
    with_heading(row("`insmod btrfs.ko`", ["instructions", "at EL2", "exits"]), lines)
}

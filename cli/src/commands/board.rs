//! What `xomvisor check` prints for a board's device tree or ACPI tables.

use serde_json::{Value, json};
use xomvisor::check::board::{Board, Cpus, Device};

pub fn as_lines(name: &str, board: &Board, cpus: &Cpus) -> String {
    let mut verdict = match &board.refusal {
        Some(reason) => format!("does not boot: {reason}"),
        None => format!("boots: {}", board.model.as_deref().unwrap_or("this board")),
    };
    if board.refusal.is_none() && board.lacks_memory {
        verdict += ", once its boot loader adds the memory";
    }
    if board.refusal.is_none() && cpus.have_pauth == Some(false) {
        verdict += ", but not with a kernel that needs pointer authentication";
    }
    let console = board.console.as_ref().map_or("none".into(), Device::to_string);
    let mut lines =
        vec![verdict, format!("console: {console}"), format!("kernels: {}", kernels(cpus))];
    for (device, cause) in &board.hidden {
        lines.push(format!("hidden: {device}: {cause}"));
    }
    for warning in &board.warnings {
        lines.push(format!("warning: {warning}"));
    }
    for advice in &board.advice {
        lines.push(format!("advice: {advice}"));
    }
    lines.iter().map(|line| format!("{name}: {line}\n")).collect()
}

/// Which kinds it can run, and why.
fn kernels(cpus: &Cpus) -> String {
    let models = cpus.models.join(", ");
    match cpus.have_pauth {
        Some(true) => {
            format!("protected, compat and stock: its CPUs ({models}) have pointer authentication")
        }
        Some(false) => format!(
            "only stock, and compat, which signs nothing here: its CPUs ({models}) have no pointer authentication"
        ),
        None => format!(
            "stock and compat, and protected if its CPUs ({models}) have pointer authentication: look for paca in /proc/cpuinfo"
        ),
    }
}

pub fn as_json(board: &Board, cpus: &Cpus) -> Value {
    let device = |it: &Device| json!({ "path": it.path, "compatible": it.model });
    let hidden = board
        .hidden
        .iter()
        .map(|(it, cause)| json!({ "device": device(it), "reason": cause.to_string() }));
    json!({
        "model": board.model,
        "boots": board.refusal.is_none(),
        "refusal": board.refusal,
        "lacks_memory": board.lacks_memory,
        "console": board.console.as_ref().map(device),
        "cpus": cpus.models,
        "kernels": { "protected": cpus.have_pauth, "compat": true, "stock": true },
        "hidden": hidden.collect::<Value>(),
        "warnings": board.warnings,
        "advice": board.advice,
    })
}

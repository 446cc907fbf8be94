//! The public traces, from the folder that `CHECACHE_TRACES` names.

use super::*;

const POLICIES: [&str; 5] = ["lru", "fifo", "q-lru:0.1", "k-lru:2", "k-lru:3"];

/// Trace, capacity, and the hit ratio of each exact policy from a cold start.
const EXACT: [(&str, u64, [f64; 5]); 21] = [
    ("oltp", 3700, [0.4998, 0.4576, 0.4154, 0.4627, 0.4605]),
    ("oltp", 15000, [0.6463, 0.6142, 0.5378, 0.6001, 0.5835]),
    ("oltp", 47000, [0.7330, 0.7072, 0.6171, 0.6879, 0.6603]),
    ("p3", 15000, [0.0198, 0.0201, 0.0516, 0.0687, 0.0714]),
    ("p3", 61000, [0.1082, 0.1203, 0.2478, 0.2867, 0.2651]),
    ("p3", 190000, [0.5760, 0.5278, 0.5139, 0.5790, 0.5383]),
    ("web07", 410, [0.4416, 0.4123, 0.3557, 0.3972, 0.4007]),
    ("web07", 1600, [0.5377, 0.5119, 0.4574, 0.5097, 0.5015]),
    ("web07", 5100, [0.6285, 0.6074, 0.5414, 0.6015, 0.5810]),
    ("orm-busy", 1500, [0.8022, 0.7943, 0.5323, 0.7078, 0.6484]),
    ("orm-busy", 6100, [0.8652, 0.8543, 0.7057, 0.8069, 0.7731]),
    ("orm-busy", 19000, [0.9335, 0.9185, 0.8628, 0.9059, 0.8924]),
    ("cloudphysics", 980, [0.1672, 0.1609, 0.1272, 0.1573, 0.1492]),
    ("cloudphysics", 3900, [0.1839, 0.1830, 0.1784, 0.1974, 0.1832]),
    ("cloudphysics", 12000, [0.3251, 0.3150, 0.3032, 0.3575, 0.3398]),
    ("multi2", 110, [0.0760, 0.0659, 0.2437, 0.2225, 0.2210]),
    ("multi2", 450, [0.3481, 0.2687, 0.4228, 0.4538, 0.4487]),
    ("multi2", 1400, [0.4824, 0.4154, 0.6119, 0.6273, 0.6241]),
    ("adaptsize", 740, [0.2683, 0.2568, 0.1982, 0.2527, 0.2566]),
    ("adaptsize", 2900, [0.3305, 0.3150, 0.2744, 0.3225, 0.3086]),
    ("adaptsize", 9200, [0.3969, 0.3759, 0.3546, 0.3796, 0.3660]),
];

fn trace(name: &str) -> PathBuf {
    let folder = std::env::var_os("CHECACHE_TRACES").expect("CHECACHE_TRACES names a folder");
    std::path::absolute(folder).unwrap().join(name)
}

/// How far a command that ends in a trace is from each row of `EXACT`, in points.
fn errors(args: &str) -> Vec<[f64; 5]> {
    let mut errors = Vec::new();
    for rows in EXACT.chunk_by(|a, b| a.0 == b.0) {
        let capacities: Vec<_> = rows.iter().map(|row| row.1.to_string()).collect();
        let mut command = command(args);
        command.arg(trace(&format!("{}.txt.zst", rows[0].0)));
        command.args(["--capacity", &capacities.join(","), "--policy", &POLICIES.join(",")]);
        let results = objects(&mut command, "");
        for &(name, capacity, exact) in rows {
            let row = std::array::from_fn(|at| {
                let is_it =
                    |it: &&Value| it["policy"] == POLICIES[at] && it["capacity"] == capacity;
                100.0 * (number(results.iter().find(is_it).unwrap(), "hit_ratio") - exact[at])
            });
            println!("{name:<13}{capacity:>7} {row:+.2?}");
            errors.push(row);
        }
    }
    errors
}

/// The mean and the largest magnitude.
fn spread(label: &str, errors: &[f64]) -> (f64, f64) {
    let sizes = errors.iter().map(|error| error.abs());
    let (mean, worst) =
        (sizes.clone().sum::<f64>() / errors.len() as f64, sizes.fold(0.0, f64::max));
    println!("{label}: {mean:.3} points on average, {worst:.2} at worst");
    (mean, worst)
}

#[test]
#[ignore = "needs CHECACHE_TRACES"]
fn replay_on_one_shard_matches_the_exact_policies() {
    let (mean, worst) = spread("replay", errors("replay --shards 1").as_flattened());
    assert!(mean <= 0.3 && worst <= 1.5);
}

#[test]
#[ignore = "needs CHECACHE_TRACES"]
fn native_formats_replay_as_their_text_twins() {
    let replay = |name| objects(command("replay --capacity 3900").arg(trace(name)), "");
    for (native, twin) in [
        ("formats/P3.lis.zst", "p3.txt.zst"),
        ("formats/cloudPhysicsIO.csv.gz", "cloudphysics.txt.zst"),
        ("formats/cloudPhysicsIO.oracleGeneral.bin.zst", "cloudphysics.txt.zst"),
    ] {
        assert_eq!(replay(native), replay(twin), "{native}");
    }
}

#[test]
#[ignore = "needs CHECACHE_TRACES"]
fn predictions_are_near_the_exact_policies() {
    let errors = errors("predict --trace");
    let (lru, _) = spread("predict, lru", &errors.iter().map(|row| row[0]).collect::<Vec<_>>());
    let (all, _) = spread("predict, all", errors.as_flattened());
    assert!(lru <= 0.5 && all <= 2.0);
}

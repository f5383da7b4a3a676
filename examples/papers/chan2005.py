"""Chan and Vasconcelos (2005): LDT and ALDT, with and without the random field."""

import jax
import numpy as np
from common import draw_rows, footage, parser, strip

import dtprob

options = parser(__doc__, "chan2005.png")
options.add_argument("--layers", type=int, default=3)
given = options.parse_args()
frames = footage(given.clip, "collage", *((24, (24, 16)) if given.quick else (50, (96, 64))))
grey, common = frames.mean(-1, keepdims=True), {"layers": given.layers, "state_dim": 2 if given.quick else 10}
published = {
    "method": "gibbs",
    "noise": "shared",
    "borders": False,
    "max_iterations": 2 if given.quick else 5,
}
EXACT, APPROXIMATE = dtprob.LayeredTexture, dtprob.ApproximateLayeredTexture
variants = {"LDT": (EXACT, {}), "LDT-iid": (EXACT, {"potentials": None})}
variants |= {"ALDT": (APPROXIMATE, {}), "ALDT-iid": (APPROXIMATE, {"potentials": None})}

rows, models = {"as published": [], "default": []}, {}
for name, (family, settings) in list(variants.items())[: 1 if given.quick else None]:
    own = {"prior": False, "linear": True} if family is EXACT else {}
    for label, further in {"as published": published | own, "default": {}}.items():
        # As published, ALDT runs a smoother for each pixel and layer, so it gets a quarter of the pixels.
        step = 2 if family is APPROXIMATE and further else 1
        models[name, label] = model = family.fit(grey[:, ::step, ::step], **common, **settings, **further)
        rows[label].append(labels := np.asarray(model.labels))
        print(f"{name}, {label}: {np.mean(np.diff(labels) != 0):.1%} of the neighbours differ")

# One texture is said to give the regions one tempo, and to couple them.
regions = [rows["default"][0] == k for k in np.unique(rows["default"][0])]
drawers = {
    "LDT": models["LDT", "as published"],
    "one texture": dtprob.DynamicTexture.fit(grey, state_dim=common["state_dim"], linear=True),
}
drawers |= {} if given.quick else {"ALDT": models["ALDT", "default"]}
draws = {"source": grey} | {
    f"draw, {name}": np.asarray(model.sample(jax.random.key(0), 1000)) for name, model in drawers.items()
}
for name, clip in draws.items():
    parts = [clip[:, region, 0] - clip[:, region, 0].mean(0) for region in regions]
    first, second = (np.linalg.svd(part, full_matrices=False)[0][:, :2] for part in (parts[0], parts[-1]))
    tempos = " ".join(f"{np.diff(part, axis=0).std() / part.std():.2f}" for part in parts)
    print(f"{name:18} tempos {tempos}  coupling {np.linalg.norm(first.T @ second, 2):.2f}")
    rows[name] = strip(clip)
draw_rows(given.output, rows, tuple(variants))

"""The published methods, by name."""

from cvxunify.methods import accelerated, averaging
from cvxunify.methods.gradient import ClassicalGradient
from cvxunify.methods.method import Method
from cvxunify.methods.subgradient import Subgradient
from cvxunify.methods.universal import Universal

PUBLISHED: dict[str, Method] = {
    "mirror_descent": averaging.MirrorDescent("a", "md"),
    "extended_mirror_descent": Subgradient("a", "md", weights=1.0),
    "dual_averaging": Subgradient("a", "da", weights=1.0),
    "double_averaging": Subgradient("b", "da", weights=1.0),
    "triple_averaging": averaging.TripleAveraging("b", "da", weights=1.0),
    "sliding_averaging": averaging.SlidingAveraging("a", "md"),
    "nedic_lee": averaging.NedicLee("a", "md"),
    "primal_gradient": ClassicalGradient("md"),
    "dual_gradient": ClassicalGradient("da"),
    "tseng2": accelerated.Tseng("md"),
    "tseng3": accelerated.Tseng("da"),
    "nesterov": accelerated.Nesterov("da"),
    "fista": accelerated.Fista(),
    "estimate_sequence": accelerated.EstimateSequence(),
    "auslender_teboulle": accelerated.AuslenderTeboulle("md"),
    "lan_lu_monteiro": accelerated.LanLuMonteiro("md"),
    "devolder_glineur_nesterov": accelerated.DevolderGlineurNesterov("da"),
    "ghadimi_lan": accelerated.GhadimiLan(),
    "universal_primal": Universal("primal"),
    "universal_dual": Universal("dual"),
    "universal_fast": Universal("fast"),
}

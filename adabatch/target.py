"""Released import paths."""

import sys

from adabatch.question import limits, moving

sys.modules.update({f"{__name__}.limits": limits, f"{__name__}.moving": moving})

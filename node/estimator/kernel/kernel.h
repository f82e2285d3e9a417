/* The kernel of jumpfilter: C99 or C++, with no library and no allocation.
 *
 * The Python extension and exported filters compile this same code. Most parts have a twin of the
 * same name in reference/, which is the step in numpy. Before this file, define the type jf_real
 * and these, which precision.py gives for each type:
 *
 *   JF_HUGE       the largest output that counts as a number
 *   JF_OVERFLOW   the largest state that counts as known
 *   JF_TINY       a variance that counts as 0
 *   JF_CRUMB      what rounding can leave of a variance that should be 0, as a share
 *
 * and JF_MAX_STATES, JF_MAX_OUTPUTS, JF_MAX_INPUTS and JF_MAX_SENSORS, which bound the arrays on
 * the stack, and are at least 1. For a model that is not affine, define JF_EXTENDED as 1.
 *
 * Two habits run through it. Sums go in a fixed order, so that vector instructions change no bit
 * of a result. And records are filled through pointers, and never copied whole, because a compiler
 * may call memcpy for that.
 */
#include <stddef.h>
#include <stdint.h>

/* Arithmetic. */
#include "algebra.h"
#include "factors.h"
#include "logarithms.h"

/* What a step reads and writes. */
#include "flags.h"
#include "design.h"
#include "memory.h"
#include "result.h"
#include "machine.h"
#include "angles.h"
#include "equations.h"

/* The stages of a step. */
#include "linearise.h"
#include "history.h"
#include "appeal.h"
#include "gate.h"
#include "update.h"
#include "curvature.h"
#include "relinearise.h"
#include "predict.h"
#include "recovery.h"
#include "integrate.h"
#include "swing.h"
#include "motion.h"

/* The kinds of step, and the choice between them. */
#include "exact.h"
#include "table.h"
#include "bracket.h"
#include "step.h"
#include "mixture.h"
#include "begin.h"
#include "candidates.h"
#include "pairs.h"
#include "bank.h"
#include "gaps.h"
#include "held.h"

/* The inputs that sensors give. */
#include "sensed.h"
#include "inputs.h"
